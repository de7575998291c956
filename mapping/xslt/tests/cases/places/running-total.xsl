<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="//place">
      <total after="{@id}" visits="{sum(preceding-sibling::place/visits | visits)}" previous="{preceding-sibling::*[1]/@id}"/>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
