<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <range low="{//*[local-name() = 'south']}" high="{//*[local-name() = 'north']}" unqualified="{count(//south)}"/>
  </xsl:template>
</xsl:stylesheet>
