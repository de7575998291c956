<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:param name="by" select="'visits'"/>
  <xsl:param name="direction">descending</xsl:param>
  <xsl:template match="/places">
    <top>
      <xsl:apply-templates select="place">
        <xsl:with-param name="count" select="3"/>
        <xsl:sort select="*[name() = $by]" order="{$direction}" data-type="{concat('num', 'ber')}"/>
      </xsl:apply-templates>
    </top>
  </xsl:template>
  <xsl:template match="place">
    <xsl:param name="count"/>
    <xsl:if test="position() &lt;= $count"><xsl:copy-of select="name"/></xsl:if>
  </xsl:template>
</xsl:stylesheet>
